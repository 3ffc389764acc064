"""Published studies, as short scripts on the public API. Run one with `python -m experiments.NAME [--quick]`."""
