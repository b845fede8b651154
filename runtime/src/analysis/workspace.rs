//! Reads files with the operators that they would have when run, and finds what else runs with them.

use super::program::Program;
use super::project;
use super::summary::{Event, Extension, Requirement, Site, Summary};
use foldhash::{HashMap, HashSet};
use kc3_lang::grammar::Grammar;
use kc3_lang::read::{Reader, Token};
use kc3_lang::syntax::is_name_char;
use kc3_lang::{Fault, Place, Source, Sym, Value};
use kc3_library::read_source;
use kc3_vm::{Entry, Settings, World};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

/// Of the files that are only near the one in question, no more and no larger ones are read.
const MOST_ENTRIES: usize = 20_000;
const MOST_NEIGHBOURS: usize = 2000;
const LARGEST_NEIGHBOUR: u64 = 4 << 20;

type Stamp = Option<(SystemTime, u64)>;

fn stamp(path: &Path) -> Stamp {
    let metadata = path.metadata().ok()?;
    Some((metadata.modified().ok()?, metadata.len()))
}

pub(super) fn words(text: &str) -> impl Iterator<Item = Sym> {
    let words = text.split(|it| !is_name_char(it) && it != '?' && it != '!');
    words.filter(|word| !word.is_empty()).map(Sym::new)
}

pub(super) struct Statement {
    pub code: Value,
    pub place: Place,
    pub grammar: Arc<Grammar>,
}

pub(super) struct Document {
    pub source: Arc<Source>,
    pub statements: Vec<Statement>,
    pub errors: Vec<Fault>,
    pub warnings: Vec<Fault>,
    pub tokens: Vec<Token>,
    pub summary: Rc<Summary>,
}

/// The files around one, and the project that they make up.
#[derive(Default)]
struct Neighbourhood {
    root: Option<PathBuf>,
    files: Vec<PathBuf>,
    /// In an app, the words of its templates.
    template_words: Option<Rc<HashSet<Sym>>>,
}

pub struct Workspace {
    /// Only the library: nothing is ever defined or run in it.
    pub(super) world: &'static World,
    pub library: Vec<Entry>,
    /// Modules and names that no file defines.
    pub defined_outside: HashSet<Sym>,
    pub(super) given: Vec<PathBuf>,
    summaries: HashMap<PathBuf, (Stamp, Rc<Summary>)>,
    neighbourhoods: HashMap<PathBuf, Rc<Neighbourhood>>,
}

impl Workspace {
    /// The `given` files may load each other, wherever they are.
    pub fn new(given: &[PathBuf]) -> Self {
        let world = kc3_library::new_world(Settings::default());
        Self {
            world,
            library: world.library.documentation(),
            defined_outside: HashSet::default(),
            given: given.iter().map(|path| project::identity(path)).collect(),
            summaries: HashMap::default(),
            neighbourhoods: HashMap::default(),
        }
    }

    /// Forgets what has changed on disk, and a text that was read for `closed`.
    pub fn refresh(&mut self, closed: Option<&Path>) {
        let closed = closed.map(project::identity);
        self.neighbourhoods.clear();
        self.summaries.retain(|path, it| it.0 == stamp(path) && Some(path) != closed.as_ref());
    }

    fn neighbourhood(&mut self, path: &Path) -> Rc<Neighbourhood> {
        let Some(folder) = path.parent() else { return Rc::default() };
        let survey = || {
            let root = project::root(folder);
            let below =
                |extension| project::files_below(root.as_ref()?, extension, MOST_ENTRIES).ok();
            let is_small = |path: &PathBuf| stamp(path).is_some_and(|it| it.1 <= LARGEST_NEIGHBOUR);
            let near = project::files_in(folder).chain(below("kc3").unwrap_or_default());
            let near = near.filter(is_small).take(MOST_NEIGHBOURS);
            let mut files: Vec<PathBuf> = near.map(|it| project::identity(&it)).collect();
            files.extend(self.given.iter().filter(|path| path.is_file()).cloned());
            files.sort();
            files.dedup();
            let template_words = root.as_deref().is_some_and(project::is_app).then(|| {
                let templates = below("ekc3").unwrap_or_default().into_iter().filter(is_small);
                let texts = templates.filter_map(|path| std::fs::read_to_string(path).ok());
                Rc::new(texts.flat_map(|text| Vec::from_iter(words(&text))).collect())
            });
            Rc::new(Neighbourhood { root, files, template_words })
        };
        self.neighbourhoods.entry(folder.into()).or_insert_with(survey).clone()
    }

    /// Whether the file is below the `test/` of its project.
    pub(super) fn is_among_tests(&mut self, path: &Path) -> bool {
        self.neighbourhood(path).root.as_ref().is_some_and(|it| path.starts_with(it.join("test")))
    }

    pub(super) fn summary(&mut self, path: &Path) -> Rc<Summary> {
        if let Some((_, summary)) = self.summaries.get(path) {
            return summary.clone();
        }
        let error = match path.is_file().then(|| read_source(path)) {
            Some(Ok(source)) => {
                return kc3_lang::deep(|| self.read(path, source, &[], false)).summary;
            }
            unread => unread.and_then(Result::err),
        };
        let mut summary = Summary::of(path.into());
        summary.error = error;
        let summary = Rc::new(summary);
        self.summaries.insert(path.into(), (stamp(path), summary.clone()));
        summary
    }

    /// The file or the folder that a `load` most likely means.
    fn locate(&mut self, from: &Path, written: &str) -> Option<PathBuf> {
        let root = self.neighbourhood(from).root.clone();
        let folders =
            [Path::new("")].into_iter().chain(root.as_deref()).chain(from.ancestors().skip(1));
        folders.map(|folder| folder.join(written)).find(|path| path.exists())
    }

    /// The files that an event brings in, or `None` if they cannot be found.
    fn imported(&mut self, summary: &mut Summary, event: Event) -> Option<Vec<PathBuf>> {
        match event {
            Event::Extends(_) => Some(Vec::new()),
            Event::Loads(path, site) => {
                let file = self.locate(&summary.path, &path);
                summary.missing_files.extend(file.is_none().then_some((path, site)));
                file.map(|file| vec![file])
            }
            Event::LoadsFolder(path, _) => {
                project::files_below(&self.locate(&summary.path, &path)?, "kc3", MOST_ENTRIES).ok()
            }
            Event::Requires(required) => {
                let module = required.module;
                // A module also finds those beside the files that require it.
                let beside: Vec<PathBuf> =
                    summary.path.ancestors().skip(1).map(Path::to_owned).collect();
                let is_hidden =
                    self.world.library.has_module(module) && kc3_library::hides_module(module);
                let beside = &beside[..if is_hidden { beside.len().min(1) } else { beside.len() }];
                let file = kc3_library::file_of_module(module, beside);
                summary.requires.push(Requirement { file: file.clone(), ..required });
                Some(Vec::from_iter(file.filter(|_| !is_hidden)))
            }
        }
    }

    /// Gives the operators that the event adds.
    fn follow(&mut self, summary: &mut Summary, event: Event) -> Vec<Extension> {
        let site = match &event {
            Event::Extends(extension) => return vec![extension.clone()],
            Event::Loads(_, site) | Event::LoadsFolder(_, site) => site.clone(),
            Event::Requires(it) => Site { place: Some(it.place.clone()), is_tried: it.is_tried },
        };
        let files = self.imported(summary, event);
        summary.defines_unseen |= files.is_none();
        summary.extends_unseen |= files.is_none();
        let mut extensions: Vec<Extension> = Vec::new();
        for file in files.iter().flatten().map(|file| project::identity(file)) {
            extensions.extend(self.summary(&file).extensions.iter().cloned());
            summary.imports.push((file, site.clone()));
        }
        extensions
    }

    /// `path` is an identity.
    pub(super) fn read(
        &mut self,
        path: &Path,
        source: Arc<Source>,
        inherited: &[Extension],
        keeps_tokens: bool,
    ) -> Document {
        // What a file finds that loads this one in turn.
        self.summaries.insert(path.into(), (stamp(path), Rc::new(Summary::of(path.into()))));
        let (mut summary, mut grammar) = (Summary::of(path.into()), Grammar::standard());
        inherited.iter().for_each(|extension| extension.add_to(Arc::make_mut(&mut grammar)));
        let reader = Reader::new(source.clone()).tolerant();
        let mut reader = if keeps_tokens { reader.keeping_tokens() } else { reader };
        let (mut statements, mut warnings): (Vec<Statement>, Vec<Fault>) = Default::default();
        let last_error = loop {
            reader.set_grammar(grammar.clone());
            let (code, place) = match reader.statement() {
                Ok(Some(read)) => read,
                end => break end.err(),
            };
            warnings.extend(reader.take_warnings());
            let before = grammar.clone();
            for event in summary.add(&code) {
                for extension in self.follow(&mut summary, event) {
                    extension.add_to(Arc::make_mut(&mut grammar));
                    summary.extensions.retain(|older| !extension.replaces(older));
                    summary.extensions.push(extension);
                }
            }
            statements.push(Statement { code, place, grammar: before });
        };
        summary.defines_unseen |= last_error.is_some();
        let mut errors: Vec<Fault> = Vec::new();
        for skipped in reader.take_skipped() {
            summary.uncertain.extend(words(&source.text()[skipped.range]));
            errors.push(skipped.fault);
        }
        errors.extend(last_error);
        summary.error = errors.first().cloned();
        let summary = Rc::new(summary);
        self.summaries.insert(path.into(), (stamp(path), summary.clone()));
        Document { source, statements, errors, warnings, tokens: reader.take_tokens(), summary }
    }

    /// The files and all that they load.
    fn closure(&mut self, mut open: Vec<PathBuf>) -> Vec<Rc<Summary>> {
        let (mut seen, mut found): (HashSet<PathBuf>, Vec<Rc<Summary>>) = Default::default();
        while let Some(path) = open.pop() {
            if seen.insert(path.clone()) {
                let summary = self.summary(&path);
                open.extend(summary.imports.iter().map(|it| it.0.clone()));
                found.push(summary);
            }
        }
        found
    }

    /// The files that may run with this one, which is first, and the others that are near.
    fn company(&mut self, path: &Path) -> [Vec<Rc<Summary>>; 2] {
        let near = self.neighbourhood(path);
        let mut others: Vec<Rc<Summary>> = near.files.iter().map(|it| self.summary(it)).collect();
        let mut loaders: Vec<PathBuf> = vec![path.into()];
        if let Some(root) = near.root.as_ref().filter(|_| near.template_words.is_some()) {
            let folders = ["app", "config"].map(|name| root.join(name));
            let is_loaded = |file: &&PathBuf| folders.iter().any(|it| file.starts_with(it));
            loaders.extend(near.files.iter().filter(is_loaded).cloned());
        }
        let mut unasked: Vec<&Rc<Summary>> =
            others.iter().filter(|it| !it.imports.is_empty()).collect();
        let mut next = 0;
        while let Some(loaded) = loaders.get(next).cloned() {
            let found =
                unasked.extract_if(.., |other| other.imports.iter().any(|it| it.0 == loaded));
            loaders.extend(found.map(|other| other.path.clone()));
            next += 1;
        }
        loaders.reverse();
        let together = self.closure(loaders);
        let taken: HashSet<*const Summary> = together.iter().map(Rc::as_ptr).collect();
        others.retain(|other| !taken.contains(&Rc::as_ptr(other)));
        [together, others]
    }

    /// Reads a text as the file at `path`. Also gives the operators that it has from its loaders.
    pub(super) fn open(
        &mut self,
        path: &Path,
        source: Arc<Source>,
        keeps_tokens: bool,
    ) -> (Document, Program, Vec<Extension>) {
        let path = project::identity(path);
        let mut document = self.read(&path, source.clone(), &[], keeps_tokens);
        let [mut together, others] = self.company(&path);
        let is_own =
            |it: &&Extension| document.summary.extensions.iter().any(|own| own.replaces(it));
        let all = together[1..].iter().flat_map(|other| &other.extensions);
        let mut inherited: Vec<Extension> = all.filter(|it| !is_own(it)).cloned().collect();
        if !inherited.is_empty() {
            let again = self.read(&path, source, &inherited, keeps_tokens);
            if again.errors.len() <= document.errors.len() {
                (together[0], document) = (again.summary.clone(), again);
            } else {
                inherited.clear();
            }
        }
        let template_words = self.neighbourhood(&path).template_words.clone();
        (document, Program::new(self.world, together, others, template_words), inherited)
    }
}
