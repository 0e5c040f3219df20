import gc
import logging
import os

# The matrices are small, so BLAS threads only get in the way of the test workers.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# pandas makes many small objects, and each collection walks all the nets that the tests keep.
gc.set_threshold(100_000, 20, 100)
logging.getLogger("pandapower").setLevel(logging.ERROR)
