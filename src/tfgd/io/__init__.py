"""The file formats of the command. Internal: docs/command.md says what is stable."""
