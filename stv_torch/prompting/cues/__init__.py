"""How many frames a live video keeps around a prompt."""
