"""From a problem to a checked plan. Start with `planner.py`; the paper's Algorithm 1 is `paper/algorithm_1.py`.

Each row imports only those below it.

| Module | Job |
|---|---|
| `planner` | The steps of `plan`, in order |
| `refusals`, `notes` | Why a problem cannot be planned, and what a user should know of a plan |
| `antennas`, `robust`, `measured` | What several antennas, an allowance for error, and measured patterns add |
| `methods`, `result` | What each method does with single antennas, and what it arrives at |
| `sharing` | WIT slots that sensors share |
| `scheduler` | From patterns to a schedule |
| `wet` | The harvest slot, and the search for WET patterns |
| `bound`, `paper` | The proof of how good a plan is; the paper's two methods |
| `timing` | Durations and powers for given patterns |
"""
