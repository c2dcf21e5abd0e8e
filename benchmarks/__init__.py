"""The measurements behind the manual's figures. Run one as `python -m benchmarks.NAME`.

Tests may import from here. Nothing here imports from the tests.
"""

import os

# Read when numpy loads. The matrices are small, and threads would only add to the processor time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
