"""The path by which earlier releases' signatures and pickles name `Prompt`."""

from stv_torch.objects.prompt import Prompt

__all__ = ["Prompt"]
