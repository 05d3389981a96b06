"""Figures as text, Markdown, SVG and HTML."""
