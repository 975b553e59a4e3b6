"""The one table of settings, and all that derives from it: checks, text, JSON, hashes and the cache's keys."""
