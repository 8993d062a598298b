//! A page's form, read and sent as a browser without scripts does it.

use super::world::Visitor;
use crate::edge::world::Message;

#[derive(Clone, Debug)]
pub struct Form {
    pub target: String,
    fields: Vec<(String, String)>,
}

fn unescaped(html: &str) -> String {
    html.replace("&quot;", "\"").replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    Some(unescaped(tag.split_once(&format!(" {name}=\""))?.1.split('"').next()?))
}

/// The name and value that a control sends, if any. `html` starts within its opening tag.
fn control(html: &str) -> Option<(String, String)> {
    let (tag, content) = html.split_once('>')?;
    let value = match tag.split(' ').next()? {
        "input" if tag.contains("type=\"checkbox\"") && !tag.contains(" checked") => return None,
        "input" => attribute(tag, "value").unwrap_or_default(),
        "textarea" => unescaped(content.split_once("</textarea>")?.0.strip_prefix('\n')?),
        "select" => {
            let options: Vec<_> = content.split_once("</select>")?.0.split("<option").skip(1).collect();
            attribute(options.iter().find(|option| option.contains(" selected")).unwrap_or(&options[0]), "value")?
        }
        _ => return None,
    };
    Some((attribute(tag, "name")?, value))
}

impl Form {
    /// The first form of the page at `path` whose markup holds `text`.
    #[track_caller]
    pub fn open(visitor: &mut Visitor, path: &str, text: &str) -> Self {
        Self::within(&visitor.get(path), path, text)
    }

    #[track_caller]
    pub fn within(page: &Message, path: &str, text: &str) -> Self {
        let mut forms = page.text().split("<form").skip(1).map(|rest| rest.split("</form>").next().unwrap());
        let Some(html) = forms.find(|html| html.contains(text)) else { panic!("no {text} in {}", page.text()) };
        let fields = html.match_indices('<').filter_map(|(at, _)| control(&html[at + 1..])).collect();
        Self { target: attribute(html.split('>').next().unwrap(), "action").unwrap_or(path.into()), fields }
    }

    #[track_caller]
    pub fn get(&self, name: &str) -> &str {
        &self.fields.iter().find(|(own, _)| own == name).unwrap_or_else(|| panic!("no {name} in {self:?}")).1
    }

    pub fn with(&self, name: &str, value: &str) -> Self {
        let others = self.fields.iter().filter(|(own, _)| own != name).cloned();
        Self { target: self.target.clone(), fields: others.chain([(name.into(), value.into())]).collect() }
    }

    pub fn send(&self, visitor: &mut Visitor) -> Message {
        let values: Vec<_> =
            self.fields.iter().map(|(_, value)| value.replace("\r\n", "\n").replace(['\r', '\n'], "\r\n")).collect();
        let fields: Vec<_> = self.fields.iter().zip(&values).map(|((name, _), value)| (&**name, &**value)).collect();
        visitor.send(&format!("POST {}", self.target), "Sec-Fetch-Site: same-origin", &fields)
    }

    /// Sends it, and returns the form that holds `text` in the reply.
    #[track_caller]
    pub fn then(&self, visitor: &mut Visitor, text: &str) -> Self {
        Self::within(&self.send(visitor), &self.target, text)
    }

    /// Sends it from each visitor at the same moment.
    pub fn send_at_once(&self, visitors: &mut [Visitor]) -> Vec<Message> {
        let start = &std::sync::Barrier::new(visitors.len());
        std::thread::scope(|scope| {
            let send = |visitor| {
                scope.spawn(move || {
                    start.wait();
                    self.send(visitor)
                })
            };
            let threads: Vec<_> = visitors.iter_mut().map(send).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        })
    }
}

/// The text of the page that a reply leads to.
#[track_caller]
pub fn follow(visitor: &mut Visitor, reply: &Message) -> String {
    assert_eq!(reply.word(), "303", "{}", reply.text());
    unescaped(visitor.get(reply.field("location")).text())
}

/// The token or link that a page shows once.
#[track_caller]
pub fn secret(page: &Message) -> &str {
    let (_, rest) = page.text().split_once("class=\"secret\"").unwrap_or_else(|| panic!("{}", page.text()));
    rest.split(['>', '<']).nth(1).unwrap()
}
