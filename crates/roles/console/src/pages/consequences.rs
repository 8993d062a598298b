//! The review of a form that takes something away.

use maud::{Markup, html};

use super::forms::{Form, hidden};
use super::parts::button_link;
use super::view::View;
use crate::api::consequences::REVIEWED;

/// A form's button. If the form was sent and has consequences, they are shown, and the button then accepts them. Other
/// consequences, after a further edit, are shown in their turn.
pub fn submit(view: &View, form: &Form<'_>, label: &str) -> Markup {
    let consequences = match &view.forms.consequences {
        Some(consequences) if form.is_kept() => consequences,
        _ => return html! { button.primary { (label) } },
    };
    html! {
        .banner.warn.consequences role="alert" tabindex="-1" autofocus {
            p { b { "Nothing is changed yet. This is what would happen:" } }
            @for item in &consequences.items {
                p { (item.what) }
                ul {
                    @for name in &item.names { li { (name) } }
                    @if item.more > 0 { li { "and " (item.more) " more" } }
                }
            }
        }
        (hidden(&[(REVIEWED, &consequences.reviewed)]))
        .actions { button.primary { "Confirm" } (button_link(&view.here(&[]), "Cancel")) }
    }
}
