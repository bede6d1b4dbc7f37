"""Text as people and programs save it: encodings, tables of numbers and markup."""
