"""Folders of OpenEXR and DPX frames, as effects and grading work hands them on."""
