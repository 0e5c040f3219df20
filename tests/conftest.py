import logging
import os

# The matrices are small, so BLAS threads only get in the way of the test workers.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
logging.getLogger("pandapower").setLevel(logging.ERROR)
