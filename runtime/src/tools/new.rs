//! `kc3 new`. The templates are working projects by the name of `example`.

use super::say;
use kc3_lang::{Fault, FaultKind, Sym};
use std::path::PathBuf;

macro_rules! template {
    ($folder:literal: $($file:literal),+ $(,)?) => {
        &[$(($file, include_str!(concat!("../../templates/", $folder, "/", $file)))),+]
    };
}

const PLAIN: &[(&str, &str)] =
    template!("plain": "README.md", "main.kc3", "lib/example.kc3", "test/example_test.kc3");

const WEB: &[(&str, &str)] = template!("web":
    "README.md",
    "gitignore",
    "app/controllers/home_controller.kc3",
    "app/controllers/session_controller.kc3",
    "app/models/account.kc3",
    "app/plugs/session.kc3",
    "app/templates/home.html.ekc3",
    "app/templates/layout.html.ekc3",
    "app/templates/login.html.ekc3",
    "app/views/view.kc3",
    "config/db.kc3",
    "config/init.kc3",
    "config/routes.kc3",
    "lib/example.kc3",
    "static/style.css",
    "test/login_test.kc3",
);

/// The modules of the web template.
const TAKEN: [&str; 4] = ["Account", "HomeController", "SessionController", "View"];

#[derive(clap::Args)]
pub struct Options {
    /// Make an app for kc3_httpd, with a login
    #[arg(long)]
    web: bool,
    /// The folder to make. Its last part, such as `my_shop`, gives the module `MyShop`
    name: PathBuf,
}

impl Options {
    /// The module's name, and that of the file in which `require` looks for it.
    fn names(&self) -> Result<(String, String), Fault> {
        let name = self.name.file_name().unwrap_or_default().to_string_lossy();
        let refusal = |cause: String| {
            let hint = "take letters, digits, `_` and `-`, and start with a letter, as in my_shop";
            Fault::new(FaultKind::Type, cause).with_hint(hint)
        };
        if !name.starts_with(|it: char| it.is_ascii_alphabetic())
            || !name.chars().all(|it| it.is_ascii_alphanumeric() || "_-".contains(it))
        {
            return Err(refusal(format!("{name:?} cannot name a module")));
        }
        let words = name.split(['_', '-']).filter(|word| !word.is_empty());
        let module =
            Sym::new(&String::from_iter(words.map(|it| it[..1].to_uppercase() + &it[1..])));
        let is_in_library = kc3_library::new_world(Default::default()).has_module(module);
        if is_in_library || (self.web && TAKEN.contains(&module.as_str())) {
            let fault = Fault::new(FaultKind::Type, format!("there is a module {module} already"));
            return Err(fault.with_hint(format!("take another name, such as my_{name}")));
        }
        let file = kc3_library::file_name_of(module).with_extension("");
        Ok((module.to_string(), file.to_string_lossy().into_owned()))
    }

    pub fn create(&self) -> Result<bool, Fault> {
        let ((module, file_name), folder) = (self.names()?, self.name.display());
        let failure = |error| Fault::from(error).within(format!("cannot make {folder}"));
        if self.name.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
            return Err(failure(std::io::Error::other("it is there already, and is not empty")));
        }
        let named = |text: &str| {
            let parts = text.split("Example").map(|part| part.replace("example", &file_name));
            Vec::from_iter(parts).join(&module)
        };
        for (file, text) in if self.web { WEB } else { PLAIN } {
            let path = self.name.join(if *file == "gitignore" {
                ".gitignore".into()
            } else {
                named(file)
            });
            let made = path.parent().map_or(Ok(()), std::fs::create_dir_all);
            made.and_then(|()| std::fs::write(&path, named(text))).map_err(failure)?;
        }
        let start = if self.web { "kc3_httpd -d" } else { "kc3 run" };
        say(&format!("Made {folder}. In it, try `kc3 test` and `{start}`.\n"))?;
        Ok(true)
    }
}
