"""Region splitting (cut pursuit): controls that are constant on cells, penalised by perimeter."""
