"""EMML, matchings and permanents: arrays in, arrays out."""
