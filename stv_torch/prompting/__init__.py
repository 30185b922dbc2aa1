"""From what a caller says of an object, as a mask, a box, clicks or a stroke, to its mask on that frame."""

import warnings

with warnings.catch_warnings():  # Importing these adds warning filters, which are the caller's.
    import scipy.sparse
    import scipy.special  # noqa: F401
