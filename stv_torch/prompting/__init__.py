"""From a box and clicks to one object's mask on one frame."""

import warnings

with warnings.catch_warnings():  # Importing these adds warning filters, which are the caller's.
    import scipy.sparse
    import scipy.special  # noqa: F401
