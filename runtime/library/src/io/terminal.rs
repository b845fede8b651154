//! The ANSI codes for a terminal's styles and colours.

use crate::module::Module;
use kc3_vm::Builtin;

macro_rules! codes {
    ($($name:ident $number:literal),* $(,)?) => {
        &[$(Builtin::constant(
            stringify!($name),
            concat!("`\"\\x1b[", $number, "m\"`"),
            || concat!("\x1b[", $number, "m").into(),
        )),*]
    };
}

pub(crate) static TERMINAL: Module = Module {
    name: "Terminal",
    builtins: codes! {
        reset 0, bold 1, dim 2, italic 3, underline 4, blink 5, reverse 7, hidden 8,
        strikethrough 9, fg_black 30, fg_red 31, fg_green 32, fg_yellow 33, fg_blue 34,
        fg_magenta 35, fg_cyan 36, fg_white 37, fg_default 39, fg_bright_black 90,
        fg_bright_red 91, fg_bright_green 92, fg_bright_yellow 93, fg_bright_blue 94,
        fg_bright_magenta 95, fg_bright_cyan 96, fg_bright_white 97, bg_black 40, bg_red 41,
        bg_green 42, bg_yellow 43, bg_blue 44, bg_magenta 45, bg_cyan 46, bg_white 47,
        bg_default 49, bg_bright_black 100, bg_bright_red 101, bg_bright_green 102,
        bg_bright_yellow 103, bg_bright_blue 104, bg_bright_magenta 105, bg_bright_cyan 106,
        bg_bright_white 107,
    },
    source: "",
};
