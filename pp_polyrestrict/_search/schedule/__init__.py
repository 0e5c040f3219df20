"""The search for a schedule: who gets how much energy, at what cost, and when a storage turns round."""
