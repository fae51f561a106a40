"""Global searches and sampling."""
