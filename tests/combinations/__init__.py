"""Takes small models with every mix of options through every entry point of mfrl.

Most faults need no exact answer to be found. A call must answer or refuse by naming the option, its cost must be the
one that a plain simulator finds, and no simple policy may beat `solve`. See docs/extending.md.
"""
