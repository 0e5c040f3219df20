"""Messages are short, and show values as a user writes them."""

import pickle

import numpy as np

import pp_polyrestrict as pr


def test_values_have_no_numpy_reprs():
    values = (np.str_("pv"), np.int64(-1), np.float32(0.5), np.True_)
    assert str(pr.OptionError(f"It is {values!r}.")) == "It is ('pv', -1, 0.5, True)."


def test_a_long_message_keeps_its_start_and_its_cure():
    text = str(pr.OptionError(f"buses is {list(range(5000))}. Leave it out."))
    assert len(text) <= 2000 and text.startswith("buses is") and text.endswith("Leave it out.")


def test_a_thousand_faults_of_one_kind_hide_no_other():
    faults = (*(f"load {k}: p_mw is empty. Set it." for k in range(1000)), "net.ext_grid: there is no slack.")
    error = pickle.loads(pickle.dumps(pr.InvalidNetError(faults)))
    assert error.faults == faults and max(len(str(error)), len(repr(error))) <= 2000
    assert "load 0:" in str(error) and "no slack" in str(error)
