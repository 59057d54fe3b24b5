"""Writing and reading files safely, whatever they hold."""
