"""Python runs this at the start of each process that a test launches, because conftest.py puts it on the path.

Importing torch and Lightning makes millions of objects that live to the end. The garbage collector would walk through
them again and again, and once more on leaving, which together takes a third of a short process's time.
"""

import atexit
import gc

gc.set_threshold(200_000)
atexit.register(gc.freeze)
