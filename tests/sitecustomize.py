"""Python runs this at the start of each process that a test launches, because conftest.py puts it on the path.

Importing torch and Lightning makes millions of objects that live to the end. The garbage collector would walk through
them again and again, and once more on leaving, which together takes a third of a short process's time.
"""

import atexit
import gc
import sys

gc.set_threshold(200_000)


@atexit.register
def _leave_quickly():
    # The compiler that comes with a newer torch reports whatever is not collected as a leak, on stderr.
    if getattr(sys.modules.get("torch"), "__version__", "") < "2.15":
        gc.freeze()
    else:
        gc.unfreeze()
