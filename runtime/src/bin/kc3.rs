kc3_vm::use_allocator!();

fn main() {
    kc3::tools::main()
}
