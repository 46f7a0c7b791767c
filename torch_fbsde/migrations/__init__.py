"""All that the package knows of the formats of earlier releases.

Each module brings one kind of stored thing to its present form, so that no other code has to.
"""
