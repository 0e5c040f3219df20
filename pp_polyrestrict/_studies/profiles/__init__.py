"""Time steps one by one."""
