//! A failure as JavaScript gets it. Each subsystem turns its own errors into these.

use std::any::Any;
use std::path::PathBuf;

use napi_derive::napi;

pub type Outcome<T> = Result<T, Box<Failure>>;

/// The error code, the operating system's error number, and the file concerned.
pub type Details = (&'static str, Option<i32>, Option<PathBuf>);

#[napi(object)]
pub struct Failure {
    pub code: String,
    pub message: String,
    /// The operating system's error number.
    pub errno: Option<i32>,
    pub path: Option<String>,
}

impl Failure {
    pub fn new(code: &str, message: impl Into<String>) -> Box<Self> {
        Box::new(Self { code: code.into(), message: message.into(), errno: None, path: None })
    }

    pub fn followed_by(mut self: Box<Self>, sentences: &str) -> Box<Self> {
        self.message.push_str(sentences);
        self
    }

    pub fn closed(what: &str) -> Box<Self> {
        Self::new("ERR_CLOSED", format!("the {what} is closed"))
    }

    pub fn of_panic(payload: &(dyn Any + Send)) -> Box<Self> {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref().copied());
        Self::of_bug(text.unwrap_or("no message"))
    }

    /// A failure that is a bug in bytekeel. The set of codes is fixed and has none for that, so the message says so.
    pub fn of_bug(what: &str) -> Box<Self> {
        let advice = "This is a bug in bytekeel, not in your program or your disk; please report it";
        Self::new("ERR_IO", format!("internal error in bytekeel: {what}. {advice}"))
    }

    pub fn detailed(message: String, (code, errno, path): Details) -> Box<Self> {
        Box::new(Self {
            code: code.into(),
            message,
            errno,
            path: path.map(|path| path.display().to_string()),
        })
    }
}

impl From<napi::Error> for Box<Failure> {
    fn from(error: napi::Error) -> Self {
        Failure::new("ERR_IO", format!("a Node-API call failed: {}", error.reason))
    }
}
