//! How the JSON of a message in version 1 differs from today's. A shape converts in both directions.

use serde_json::{Map, Value, json};

#[derive(Clone)]
pub enum Shape {
    /// The message has not changed.
    Same,
    /// Version 1 had a bare word, such as `"ping"`, where today's message is this constant.
    Word { word: &'static str, today: Value },
    /// Version 1 had this constant, where today's message has no content.
    Constant(Value),
    /// Version 1 wrapped the message in an object with this one key.
    Tagged { tag: &'static str, inner: Box<Shape> },
    /// Today's message is an object with this one field, and version 1 had only the field's value.
    OnlyField(&'static str),
    /// Today's message is an object with these fields, and version 1 had an array of their values.
    Tuple(Vec<Field>),
    /// Both are objects, with fields that may have been renamed.
    Object(Vec<Field>),
    /// Both are arrays of items of this shape.
    List(Box<Shape>),
}

#[derive(Clone)]
pub struct Field {
    pub name: &'static str,
    pub old_name: &'static str,
    pub shape: Shape,
}

impl Shape {
    /// Wraps this shape in each tag of a path such as `edge.mirror.read`.
    pub fn under(self, path: &'static str) -> Self {
        path.rsplit('.').fold(self, |inner, tag| Self::Tagged { tag, inner: Box::new(inner) })
    }

    /// Gives nothing if the message does not have this shape.
    pub fn to_old(&self, mut new: Value) -> Option<Value> {
        let mut old_value_of = |field: &Field| field.shape.to_old(new.get_mut(field.name)?.take());
        match self {
            Self::Tuple(fields) => fields.iter().map(old_value_of).collect(),
            Self::Object(fields) => {
                let entries = fields.iter().map(|field| Some((field.old_name.to_owned(), old_value_of(field)?)));
                entries.collect::<Option<Map<_, _>>>().map(Value::Object)
            }
            Self::Same => Some(new),
            Self::Constant(old) => Some(old.clone()),
            Self::Word { word, .. } => Some(json!(word)),
            Self::Tagged { tag, inner } => Some(Value::Object(Map::from_iter([(tag.to_string(), inner.to_old(new)?)]))),
            Self::OnlyField(name) => Some(new.get_mut(name)?.take()),
            Self::List(item) => new.as_array_mut()?.drain(..).map(|value| item.to_old(value)).collect(),
        }
    }

    /// Gives nothing if the message does not have this shape.
    pub fn to_new(&self, old: &Value) -> Option<Value> {
        let entry = |field: &Field, value: Option<&Value>| Some((field.name.to_owned(), field.shape.to_new(value?)?));
        match self {
            Self::Same => Some(old.clone()),
            Self::Constant(_) => Some(Value::Null),
            Self::Word { word, today } => (old == word).then(|| today.clone()),
            Self::Tagged { tag, inner } => inner.to_new(old.get(tag)?),
            Self::OnlyField(name) => Some(json!({ *name: old })),
            Self::Tuple(fields) => {
                let entries = fields.iter().enumerate().map(|(position, field)| entry(field, old.get(position)));
                entries.collect::<Option<Map<_, _>>>().map(Value::Object)
            }
            Self::Object(fields) => {
                let entries = fields.iter().map(|field| entry(field, old.get(field.old_name)));
                entries.collect::<Option<Map<_, _>>>().map(Value::Object)
            }
            Self::List(item) => old.as_array()?.iter().map(|value| item.to_new(value)).collect(),
        }
    }
}
