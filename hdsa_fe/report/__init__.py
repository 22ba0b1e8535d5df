"""Figures, the HTML report and ParaView output."""
