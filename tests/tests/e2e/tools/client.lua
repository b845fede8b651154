-- Drives `kc3 lsp` through Neovim's own client, set up as docs/tools.md says, and prints what a user would see.

local function say(what, value)
  io.stdout:write(what, ": ", value, "\n")
end

local function await(holds)
  assert(vim.wait(60000, holds, 10), "waited in vain")
end

-- Puts the cursor on the last character of `text`, and asks there.
local function ask(method, text)
  assert(vim.fn.search([[\V]] .. text, "cew") > 0, text)
  local _, answer = next(vim.lsp.buf_request_sync(0, "textDocument/" .. method, vim.lsp.util.make_position_params(), 60000))
  return assert(answer.result, method)
end

local function names(items, key)
  return table.concat(vim.tbl_map(function(item) return item[key] end, items), " ")
end

local function main()
  vim.cmd("edit main.kc3")
  await(function() return #vim.diagnostic.get(0) == 1 end)
  local found = vim.diagnostic.get(0)[1]
  say("marked", vim.fn.getline(found.lnum + 1):sub(found.col + 1, found.end_col))
  say("message", (found.message:gsub("\n", " / ")))
  say("library", (ask("hover", "Str.size").contents.value:gsub("\n", " ")))
  say("own", (ask("hover", "Cart.total").contents.value:gsub("\n", " ")))
  local outline = ask("documentSymbol", "require")
  say("outline", names(outline, "name") .. " > " .. names(outline[1].children, "name"))

  vim.lsp.util.jump_to_location(ask("definition", "size(word"), "utf-16")
  say("variable", vim.fn.getline("."):sub(vim.fn.col(".")))

  vim.api.nvim_buf_set_lines(0, 4, 5, true, { 'puts(["😀é", Cart.to ' })
  await(function() return (vim.diagnostic.get(0)[1] or found).message:find("never closed") end)
  say("completion", names(ask("completion", "Cart.to "), "label"))

  vim.api.nvim_buf_set_lines(0, 4, 5, true, { 'puts( ["😀é",Cart.total( [] )] )' })
  await(function() return #vim.diagnostic.get(0) == 0 end)
  vim.lsp.util.apply_text_edits(ask("formatting", "require"), vim.api.nvim_get_current_buf(), "utf-16")
  say("formatted", vim.fn.getline(5))

  vim.lsp.util.jump_to_location(ask("definition", "Cart.total"), "utf-16")
  say("definition", vim.fn.expand("%:t") .. " " .. vim.fn.getline("."):sub(vim.fn.col(".")))
end

local succeeded, failure = xpcall(main, debug.traceback)
if not succeeded then say("failure", failure) end
vim.cmd("qall!")
