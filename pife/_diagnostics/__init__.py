"""Tests that help to choose between the estimators."""
