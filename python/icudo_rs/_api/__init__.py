"""The functions that `icudo_rs` exports, and `solve`, which the named statistics share."""
