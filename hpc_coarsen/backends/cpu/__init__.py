"""The tuned back end for processors: generated vector code, run in sweeps over blocks that fit in the cache."""
