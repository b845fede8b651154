const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = () => {
  const server = { command: "kc3", args: ["lsp"] };
  client = new LanguageClient("kc3", "KC3", server, { documentSelector: [{ language: "kc3" }] });
  return client.start();
};

exports.deactivate = () => client?.stop();
