"""From users' labelled containers to arrays with gaps, and back."""
