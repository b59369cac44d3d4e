"""Whole problems: a model and a penalty, with the passes over A that certify their points."""
