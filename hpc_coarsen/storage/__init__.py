"""The run directory. A file in it is whole at every moment: written under another name, synced, then renamed."""
