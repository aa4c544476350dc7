"""The paper's two methods for the WET phases: Algorithm 1, and the semidefinite relaxation."""
