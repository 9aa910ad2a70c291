"""The run folder, and running ``fit``, ``validate`` and ``test`` in one."""
