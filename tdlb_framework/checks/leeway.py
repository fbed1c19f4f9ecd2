"""How far this thread's results may depend on what was measured before them.

A junction keeps its bases, so the same request may be answered from a larger one.
"""

import threading


class _Leeway(threading.local):
    tol = 0.0  # the largest of such a result, since a reader last set it to 0


leeway = _Leeway()
