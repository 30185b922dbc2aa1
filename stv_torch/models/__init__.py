"""Finding, checking and running pretrained networks. None of them was trained on video masks."""
