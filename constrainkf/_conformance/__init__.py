"""The promises that plugins must keep, as checks that their authors can run."""
