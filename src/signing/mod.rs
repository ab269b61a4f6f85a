//! Keys that sign, wherever they are kept.
