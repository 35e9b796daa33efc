//! Groups in catalog files, through `check`, examples, `apply` and `--prune`.
