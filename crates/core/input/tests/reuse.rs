//! What a compile reuses of the one before.

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

use input::{CompileCache, Files, MemoryFiles, Place, Problems, ReusingFiles, reuse};

/// Compiles files whose words are copied, but for `+NAME`, which includes a file, `warn` and `fail`.
#[derive(Default)]
struct Compiler {
    earlier: CompileCache,
    read: RefCell<Vec<String>>,
}

struct Outcome {
    text: Arc<str>,
    /// The files that had to be read, with spaces between them.
    read: String,
    problems: String,
}

impl Compiler {
    fn compile(&mut self, top: &str, contents: &[(&str, &str)]) -> Outcome {
        let memory = contents.iter().fold(MemoryFiles::default(), |files, (name, text)| files.with(*name, *text));
        let files = ReusingFiles::new(&memory, vec![self.earlier.clone()]);
        let mut problems = Problems::default();
        let text = self.load(top, &files, &mut problems);
        self.earlier = files.finish();
        Outcome { text, read: self.read.take().join(" "), problems: problems.to_string() }
    }

    fn load(&self, name: &str, files: &dyn Files, problems: &mut Problems) -> Arc<str> {
        reuse(files, name.to_owned(), problems, |files, problems| {
            self.read.borrow_mut().push(name.into());
            let place = Place::whole(Path::new(name));
            let bytes = files.read(&place.file, 100).unwrap_or_default();
            let mut text = String::new();
            for word in str::from_utf8(&bytes).unwrap().split_whitespace() {
                match word.strip_prefix('+') {
                    Some(included) => text += &self.load(included, files, problems),
                    None if word == "warn" => problems.warn(&place, "odd"),
                    None if word == "fail" => problems.error(&place, "wrong"),
                    None => text += word,
                }
            }
            text.into()
        })
    }
}

#[test]
fn only_a_changed_file_and_those_that_include_it_are_read_again() {
    let mut compiler = Compiler::default();
    let files = |b| [("top", "+a +b"), ("a", "1 warn"), ("b", b)];
    assert_eq!(compiler.compile("top", &files("2")).read, "top a b");

    let unchanged = compiler.compile("top", &files("2"));
    assert_eq!((&*unchanged.text, &*unchanged.read, &*unchanged.problems), ("12", "", "a: warning: odd\n"));

    let changed = compiler.compile("top", &files("3"));
    assert_eq!((&*changed.text, &*changed.read, &*changed.problems), ("13", "top b", "a: warning: odd\n"));

    // The latest load of `top` did not read `a` itself, and still depends on it.
    assert_eq!(&*compiler.compile("top", &[("top", "+a +b"), ("a", "4"), ("b", "3")]).text, "43");
}

#[test]
fn a_load_with_an_error_is_tried_again_and_one_with_a_missing_file_once_that_appears() {
    let mut compiler = Compiler::default();
    for _ in 0..2 {
        let failed = compiler.compile("top", &[("top", "fail")]);
        assert_eq!((&*failed.read, &*failed.problems), ("top", "top: wrong\n"));
    }
    assert_eq!(&*compiler.compile("top", &[("top", "1 +late")]).text, "1");
    assert_eq!(compiler.compile("top", &[("top", "1 +late")]).read, "");
    assert_eq!(&*compiler.compile("top", &[("top", "1 +late"), ("late", "2")]).text, "12");
}

#[test]
fn what_a_compile_does_not_use_is_freed() {
    let mut compiler = Compiler::default();
    let files = [("a", "1"), ("b", "2")];
    let first = Arc::downgrade(&compiler.compile("a", &files).text);
    assert!(first.upgrade().is_some());
    compiler.compile("b", &files);
    assert!(first.upgrade().is_none());
}
