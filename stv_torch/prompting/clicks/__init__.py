"""From a click to the pixels that it flips: a part of a mask, or a whole new object."""
