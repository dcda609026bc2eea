"""Pure decisions. State is a fold over the journal; state and time give the next actions."""
