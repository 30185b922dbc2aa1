"""OpenCV, which several packages provide under one name: whichever is there, or an error with the fix."""

_PACKAGES = "opencv-python opencv-python-headless opencv-contrib-python opencv-contrib-python-headless"
_REINSTALL = f"run pip uninstall -y {_PACKAGES}, then pip install opencv-python-headless"


def _explain(error: ImportError) -> str:
    if isinstance(error, ModuleNotFoundError) and error.name == "cv2":
        return "OpenCV is not installed; run pip install opencv-python-headless"
    cause = " ".join(str(error).split())
    if "libGL" in cause or "libgthread" in cause or "libglib" in cause:
        return f"OpenCV needs a desktop library ({cause}); install libgl1 and libglib2.0-0, or {_REINSTALL}"
    if "numpy" in cause.lower():
        return f'OpenCV does not fit this NumPy ({cause}); run pip install "numpy<2", or {_REINSTALL}'
    return f"OpenCV cannot be loaded ({cause}); {_REINSTALL}"


try:
    import cv2
except ImportError as error:
    raise ImportError(_explain(error), name="cv2") from None
if not hasattr(cv2, "DISOpticalFlow"):  # Removing one of two OpenCV packages leaves an empty folder.
    raise ImportError(f"OpenCV is incomplete, or older than version 4; {_REINSTALL}", name="cv2")

__all__ = ["cv2"]
