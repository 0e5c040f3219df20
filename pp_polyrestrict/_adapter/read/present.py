"""For a study that chooses no set-point: the net as `pp.runpp` finds it."""

import numpy as np
import pandapower as pp


def leave_undispatched(work: pp.pandapowerNet) -> None:
    """Change a tidy copy where a unit's present power is not what a dispatch would start from."""
    options = work["user_pf_options"]
    if options.get("enforce_p_lims") or options.get("enforce_q_lims"):  # a fixed sgen is read with its power clipped
        work["sgen"] = work.sgen.assign(controllable=False)
    if len(work.dcline):  # pp.runpp counts 0 as backwards
        work["dcline"] = work.dcline.assign(p_mw=work.dcline.p_mw.replace(0.0, -np.finfo(float).tiny))
