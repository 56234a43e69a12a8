"""CSV and TSV tables with gaps. They are edited in place, so each cell stays as it was typed."""
