"""The regions that re-occur: each region's nearest neighbours in its own and earlier frames."""

import sys
from typing import NamedTuple

import torch
from torch import Tensor

from stv_torch.core.devices import Helper, with_host_fallback
from stv_torch.paper.regions import faiss_search

# FAISS and torch each bring an OpenMP runtime. On macOS and Windows the second one aborts the process.
_SHARES_PROCESS = sys.platform == "linux"


class Neighbours(NamedTuple):
    """For each of T x R regions, numbered frame by frame, its nearest others."""

    indices: Tensor  # (T R, count)
    distances: Tensor  # (T R, count); infinite where there are too few regions


def principal_components(descriptors: Tensor, reference: Tensor, dimensions: int = 32) -> Tensor:
    """(..., D) descriptors along the leading principal axes of the (M, D) `reference` ones."""
    mean = reference.mean(0)
    return (descriptors - mean) @ with_host_fallback(leading_axes, reference - mean, dimensions)


def leading_axes(centred: Tensor, count: int) -> Tensor:
    """(D, count) the directions in which (M, D) rows of mean 0 vary most."""
    centred = centred.double()
    return torch.linalg.eigh(centred.T @ centred).eigenvectors[:, max(0, centred.shape[1] - count) :].float()


def nearest_neighbours(descriptors: Tensor, *, count: int = 8, probes: int | None = 4) -> Neighbours:
    """The `count` nearest regions to each of (T, R, D) descriptors, among frames up to its own.

    The search runs on the host, in a FAISS inverted file that grows frame by frame. It looks in
    `probes` lists; None makes it exact, at a cost that is quadratic in T.
    """
    frames = descriptors.detach().float().cpu().contiguous().numpy()
    search = faiss_search.search if _SHARES_PROCESS else faiss_search.search_in_new_process
    # OpenMP's thread count belongs to a thread. In one of our own, setting it leaves the caller's alone.
    with Helper(torch.device("cpu")) as helper:
        found = helper.submit(search, frames, count + 1, probes, torch.get_num_threads()).result()
    squares, indices = (torch.from_numpy(part).to(descriptors.device) for part in found)
    own = torch.arange(len(indices), device=indices.device)[:, None]
    distances = squares.clamp_min(0).sqrt().masked_fill((indices < 0) | (indices == own), torch.inf)
    distances, order = distances.sort(dim=1, stable=True)
    return Neighbours(indices.gather(1, order[:, :count]).clamp_min(0), distances[:, :count])
