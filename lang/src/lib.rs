//! The KC3 language: values, reader, printer and compiler.
