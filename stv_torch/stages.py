"""The paper's stages, each a function from tensors to tensors or to a small record of them."""

from stv_torch.motion.density_peaks import delta, density, density_peaks
from stv_torch.motion.flow import Dis, Flow
from stv_torch.motion.raft import Raft
from stv_torch.motion.super_trajectories import SuperTrajectories, cluster_trajectories
from stv_torch.motion.tracking import track
from stv_torch.motion.trajectories import Trajectories
from stv_torch.paper.labels import label_trajectories, latecomers, super_trajectory_probabilities
from stv_torch.paper.mixtures import fit_mixtures
from stv_torch.paper.random_walk import random_walk
from stv_torch.paper.regions.descriptors import describe_regions
from stv_torch.paper.regions.neighbours import nearest_neighbours
from stv_torch.paper.regions.superpixels import slic

__all__ = [
    "Dis",
    "Flow",
    "Raft",
    "SuperTrajectories",
    "Trajectories",
    "cluster_trajectories",
    "delta",
    "density",
    "density_peaks",
    "describe_regions",
    "fit_mixtures",
    "label_trajectories",
    "latecomers",
    "nearest_neighbours",
    "random_walk",
    "slic",
    "super_trajectory_probabilities",
    "track",
]
