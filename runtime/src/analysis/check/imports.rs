//! Whether the files that one requires and loads are there, and can be read.

use super::Finding;
use crate::analysis::program::Program;
use crate::analysis::workspace::Workspace;
use foldhash::HashSet;
use kc3_lang::{Fault, FaultKind};
use std::path::{Path, PathBuf};

impl Workspace {
    /// Each is placed at the `require` or the `load` that leads to it.
    pub(super) fn check_imports(&mut self, program: &Program) -> Vec<Finding> {
        let (own, writes_files) = (&program.together[0], program.any(|it| it.writes_files));
        let mut findings: Vec<Finding> = Vec::new();
        for (path, site) in own.missing_files.iter().filter(|it| !it.1.is_tried && !writes_files) {
            let fault = Fault::new(FaultKind::Io, format!("cannot find the file {path}"))
                .with_hint("a run looks for it from its working folder");
            findings.push(Finding { fault: fault.at(site.place.as_ref()), is_error: false });
        }
        let may_work = writes_files || program.any(|it| it.extends_unseen);
        let mut seen: HashSet<PathBuf> = HashSet::from_iter([own.path.clone()]);
        for (file, site) in &own.imports {
            let mut open: Vec<(PathBuf, bool)> = vec![(file.clone(), site.is_tried)];
            while let Some((file, is_tried)) = open.pop() {
                // A given file gets findings of its own.
                if !seen.insert(file.clone()) || self.given.contains(&file) {
                    continue;
                }
                let summary = self.summary(&file);
                let further = summary.imports.iter();
                open.extend(further.map(|(file, site)| (file.clone(), is_tried || site.is_tried)));
                if let Some(fault) = summary.error.as_ref().and_then(|it| self.confirm(&file, it)) {
                    let is_error = !is_tried && !may_work;
                    findings.push(Finding { fault: fault.at(site.place.as_ref()), is_error });
                }
            }
        }
        findings
    }

    /// The file's first error once it is read with its loaders' operators, without a place.
    fn confirm(&mut self, file: &Path, error: &Fault) -> Option<Fault> {
        let error = match error.place().filter(|_| kc3_library::read_source(file).is_ok()) {
            Some(place) => self.open(file, place.source().clone(), false).0.errors.first()?.clone(),
            None => error.clone(),
        };
        let position = error.place().map_or(String::new(), |place| {
            let (line, column) = place.line_and_column();
            format!(":{line}:{column}")
        });
        let message = format!("in {}{position}: {}", file.display(), error.message());
        Some(Fault::new(FaultKind::Syntax, message))
    }
}
