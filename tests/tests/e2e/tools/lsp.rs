use crate::services::harness::skip;
use kc3_tests::{Folder, binary, command, root, run};
use serde_json::{Value, json};
use std::process::Command;

#[test]
fn neovim_gets_every_feature_after_text_that_is_not_ascii() {
    if Command::new("nvim").arg("--version").output().is_err() {
        return skip("the language server with Neovim");
    }
    let docs = std::fs::read_to_string(root().join("docs/tools.md")).unwrap();
    let main = "require Cart\ndefmodule Shop do\n  def size = fn (é😀, word) { \"😀\" + é😀 + Str.size(word) }\nend\nputs([\"😀é\", Cart.totl([]), Cart.total([])])\n";
    let folder = Folder::default();
    folder
        .write("init.lua", docs.split_once("```lua").unwrap().1.split_once("```").unwrap().0)
        .write("client.lua", include_str!("client.lua"))
        .write("my é/main.kc3", main)
        .write(
            "my é/lib/cart.kc3",
            "defmodule Cart do\n  # Adds up.\n  \"😀\"; def total = fn (items) { 0 }\nend\n",
        );
    let path =
        format!("{}:{}", binary("kc3").parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut nvim = Command::new("nvim");
    nvim.args([
        "--headless",
        "-n",
        "-i",
        "NONE",
        "-u",
        "../init.lua",
        "-c",
        "luafile ../client.lua",
    ]);
    nvim.current_dir(folder.path().join("my é"))
        .env_clear()
        .env("HOME", folder.path())
        .env("PATH", path);
    let output = run(&mut nvim, b"");
    let expected = [
        "marked: Cart.totl",
        "message: `Cart.totl` is not defined / did you mean `total`?",
        "library: ```kc3 Str.size(s) ``` The number of bytes.",
        "own: ```kc3 Cart.total(items) ``` Adds up.",
        "outline: Shop > size",
        "variable: word) { \"😀\" + é😀 + Str.size(word) }",
        "completion: total",
        "formatted: puts([\"😀é\", Cart.total([])])",
        "definition: cart.kc3 total = fn (items) { 0 }",
    ];
    assert_eq!(Vec::from_iter(output.stdout.lines()), expected, "{}", output.stderr);
}

#[test]
fn no_text_stops_the_server() {
    let mut input: Vec<u8> = Vec::new();
    let mut send = |id: Option<usize>, method: &str, params: Value| {
        let mut message = json!({"jsonrpc": "2.0", "method": method, "params": params});
        id.into_iter().for_each(|id| message["id"] = id.into());
        // An editor sends the bytes of a binary file as they are.
        let body = Vec::from_iter(
            message.to_string().bytes().map(|it| if it == b'~' { 0xff } else { it }),
        );
        input.extend(
            [format!("Content-Length: {}\r\n\r\n", body.len()).into_bytes(), body].concat(),
        );
    };
    send(Some(0), "initialize", json!({}));
    let program = "\u{feff}defmodule A do\r\n  def é = fn (x) { \"#{x}😀\" |> Str.size }\r\nend";
    let mut texts = Vec::from_iter(program.char_indices().map(|(at, _)| program[..at].to_owned()));
    texts.extend([
        "~\0~ \"~".into(),
        "(".repeat(50_000),
        "do\n".repeat(20_000),
        "f(\n".repeat(5000),
    ]);
    texts.extend(["a + ".repeat(30_000) + "1", "x".repeat(200_000), "1 2\n".repeat(20_000)]);
    let methods = ["completion", "hover", "definition", "documentSymbol", "formatting"];
    for (number, text) in texts.iter().enumerate() {
        let document = json!({"uri": "untitled:1", "text": text});
        send(None, "textDocument/didOpen", json!({"textDocument": document}));
        for method in methods {
            let position = json!({"line": number % 3, "character": number});
            let params = json!({"textDocument": {"uri": "untitled:1"}, "position": position});
            send(Some(number), &format!("textDocument/{method}"), params);
        }
    }
    send(Some(0), "shutdown", Value::Null);
    send(None, "exit", Value::Null);
    let answers = run(command("kc3").arg("lsp"), &input).clean();
    assert_eq!(answers.matches("\"result\":").count(), texts.len() * methods.len() + 1);
    assert_eq!(answers.matches("not UTF-8").count(), 1);
}
