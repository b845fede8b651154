//! Code that keeps its meaning, but is nearly always a mistake.

use super::World;
use crate::output::{self, Output};
use kc3_lang::{Fault, Place};
use std::hash::BuildHasher;
use std::sync::Arc;

/// What becomes of a warning.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Warnings {
    #[default]
    Shown,
    Hidden,
    Errors,
}

fn key_of(hasher: &impl BuildHasher, place: &Place) -> u64 {
    hasher.hash_one((place.source().name(), place.line_and_column(), place.range().len()))
}

impl World {
    /// Whether a warning there would be printed or raised.
    pub fn heeds_warning_at(&self, place: Option<&Place>) -> bool {
        let is_new = |place| {
            let warned = self.warned.lock();
            !warned.contains(&key_of(warned.hasher(), place))
        };
        self.settings.warnings != Warnings::Hidden && place.is_none_or(is_new)
    }

    /// Prints a warning, once for each place, or gives it back as an error.
    pub fn warn(&self, warning: Fault, output: Arc<dyn Output>) -> Result<(), Fault> {
        match self.settings.warnings {
            Warnings::Errors => return Err(warning),
            Warnings::Hidden => return Ok(()),
            Warnings::Shown => {}
        }
        let mut warned = self.warned.lock();
        let key = match warning.place() {
            Some(place) => key_of(warned.hasher(), place),
            None => warned.hasher().hash_one(warning.message()),
        };
        if warned.insert(key) {
            drop(warned);
            output::post(output, warning.render_as_warning(false) + "\n");
        }
        Ok(())
    }
}
