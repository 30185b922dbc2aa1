"""The saved form of a result, which runs and the page share: prompts, tracked frames and a record.

docs/jobs.md describes the files. Every later release must open every version.
"""
